"""The method of Albi, Caliari, Calzola and Cassini."""
