"""The default call beside its peers, on problems that none of us wrote: `python -m bench.default`."""
