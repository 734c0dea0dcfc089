from ccray._tools.app import main

main()
