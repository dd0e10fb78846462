"""Files and arrays to one plane and channel, frames × y × x."""
