"""What `jaxepi doctor` looks at."""
