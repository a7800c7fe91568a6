def greet(data: bytes) -> bytes:
    return b"Hello, " + (data.strip() or b"world") + b"!\n"
