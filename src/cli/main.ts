#!/usr/bin/env node
import "./main.cts";
