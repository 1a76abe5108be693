"""From targets to a posterior: the likelihood, fitting, NUTS and the stored result."""
