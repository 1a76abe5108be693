"""Speed and memory. Run each module with `python -m`, from the checkout."""
