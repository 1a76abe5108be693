from tbjax._runtime import configure
configure()
