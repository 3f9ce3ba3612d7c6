"""The discrete model: a controlled Markov chain, as a sum of terms, and the functionals of its flow."""
