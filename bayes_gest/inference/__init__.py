"""From a stated model to estimates: likelihoods, optimisers, samplers and filters."""
