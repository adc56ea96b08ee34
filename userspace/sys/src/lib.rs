//! The system calls behind isons.
