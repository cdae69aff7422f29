"""The maps of one channel: the products of `polbias`, with their errors and checks."""
