"""The devices and torch settings that decide which kernels run, and so a result's last bits."""
