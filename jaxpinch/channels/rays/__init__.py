"""The image method behind `Multipath`. Arrays have the paths on their last axis."""
