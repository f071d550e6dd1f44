from ccinfer.cli import main

raise SystemExit(main())
