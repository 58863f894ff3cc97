"""The schemes, a folder for each, and what they ask of a device."""
