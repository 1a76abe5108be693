"""What to pay for: costs, DALYs, the best package for a budget, and what is worth measuring."""
