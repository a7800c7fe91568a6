"""The web page: its port, sign-in, scripts, and the history that it draws."""
