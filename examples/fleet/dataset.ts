import { defineDataset } from "lastgood";

/** The files of a folder, by name. Workers and readers share this declaration. */
export const files = defineDataset<Map<string, { bytes: number; modified: Date }>>("files");
