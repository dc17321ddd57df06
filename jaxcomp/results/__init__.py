"""What a solve returns, what can be asked of it, and how it is stored."""
