"""The inverse question: how much of each lever is enough, or is best for a budget?"""

from tbjax.projection.reach.question import Answer, reach

__all__ = ["Answer", "reach"]
