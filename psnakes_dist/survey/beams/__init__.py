"""The stage before the search, which learns each band's beam."""
