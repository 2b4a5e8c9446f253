"""Network planning: site selection, antenna tuning, site failures and differences between runs."""
