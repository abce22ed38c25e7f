"""The GLM engine: fits many stacks at once from row blocks, without building any."""
