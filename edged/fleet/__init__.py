"""A fleet with an authority of its own: the hub, the machines that join it, and their links."""
