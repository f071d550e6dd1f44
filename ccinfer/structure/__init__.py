"""What depends on a model's structure: orders, junction trees, cutsets and logical encodings."""
