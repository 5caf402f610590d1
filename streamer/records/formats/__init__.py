"""The file formats that can be read, each in a module or package of its own."""
