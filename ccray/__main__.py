from ccray._tools.app import main

if __name__ == "__main__":
    main()
