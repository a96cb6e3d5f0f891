"""The negative part of a symmetric operator: finding it, counting it, and ruling it out."""
