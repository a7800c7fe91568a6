"""The network: flow control, the wire protocol and the HTTP port."""
