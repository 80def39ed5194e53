"""Roads: getting them onto a net, and routing on them."""
