"""What every part needs and none owns: errors, files, devices, processes and tensors."""
