"""Pictures, pages and progress bars. They show results, and compute none.

May import: `adapters.recordings`, `wfs.*`.
"""
