"""A caller's own function, and the checks that stand in for a proof."""
