"""The operations behind the web page and the commands that read the fleet."""
