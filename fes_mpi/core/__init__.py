"""What every layer uses: errors, array types, checks of arguments, and messages."""
