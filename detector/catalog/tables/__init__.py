"""Tables and XML as people save them."""
