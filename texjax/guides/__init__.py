"""Label, progression and orientation maps (Zhou et al., 2023), as the methods compare them."""
