"""The stored ECG and its results, in a folder or an object store."""
