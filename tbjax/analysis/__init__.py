"""Questions put to a model or a posterior: scenarios, sensitivity, reproduction numbers."""
