"""The experiments of the paper, and the comparison of protocols: settings, panels and claims."""
