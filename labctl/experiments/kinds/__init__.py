"""Each file here is one kind of experiment. Its name is the command's, and its first line the command's help."""
