"""Speed, memory and accuracy of the package itself."""
