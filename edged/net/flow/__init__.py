"""Who holds how many bytes, and who must wait. The wire, HTTP and all streams share it."""
