"""What an audit found: its fields, its words and its page."""
