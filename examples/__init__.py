"""Short scripts that use torchsecf, and the models that they share."""
