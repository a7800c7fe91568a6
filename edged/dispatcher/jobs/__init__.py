"""Jobs: calls that a dispatcher saves on its disk, and runs when a computer has room."""
