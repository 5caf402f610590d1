"""The XML files of ECG carts."""
