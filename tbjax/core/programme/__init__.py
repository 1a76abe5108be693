"""What a model declares of its programme, and how that becomes part of its equations."""
