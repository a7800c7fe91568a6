"""Sites on a map, and clients that move among them."""
