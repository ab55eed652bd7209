"""The modules and models that users hold. The package's top level exports them."""
