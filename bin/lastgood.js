#!/usr/bin/env node
// By a package import, so that each runtime gets the same copy of lastgood as the user's module does.
import "#cli";
