return { epoch, sequence }
