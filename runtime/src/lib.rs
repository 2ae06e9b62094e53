//! Runs translated code as a Linux process.
