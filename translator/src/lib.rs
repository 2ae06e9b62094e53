//! Turns regions into strands and bundles.
