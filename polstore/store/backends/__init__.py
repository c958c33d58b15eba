"""The places that can hold a store's bytes: a folder, a bucket, a web server or the Hub."""
