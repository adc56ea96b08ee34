//! Re-owns a directory tree from one id map to another.
