"""Matrix adaptation: strategies that learn a root of the covariance, or no covariance at all."""
