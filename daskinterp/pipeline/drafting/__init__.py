"""Writing a first pipeline file from a look at the inputs."""
