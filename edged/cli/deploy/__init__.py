"""Commands that deploy lambdas and manage their versions."""
